# mgcv's side of against_peers.py. Like one_fit.py, it writes the probabilities to a file and prints its times as JSON.
job <- as.list(setNames(commandArgs(trailingOnly = TRUE), c("train", "new", "output", "formula", "link")))
timed <- function(step) system.time(step, gcFirst = FALSE)[["elapsed"]]

imports <- timed(suppressPackageStartupMessages(library(mgcv)))
train <- read.csv(job$train, colClasses = "numeric")
new <- read.csv(job$new, colClasses = "numeric")
formula <- as.formula(paste(job$formula, "+ s(x, y, k = 300)"))
family <- binomial(link = job$link)
fitting <- timed(fit <- bam(formula, family = family, data = train, discrete = TRUE, nthreads = 2))
predicting <- timed(chance <- predict(fit, new, type = "response"))
writeBin(as.double(chance), job$output)
cat(sprintf('{"imports": %f, "fit": %f, "predict": %f}\n', imports, fitting, predicting))
