# The R peers' side of processes.py. Like one_fit.py, it writes the probabilities to a file and prints its times as JSON.
job <- as.list(commandArgs(trailingOnly = TRUE))
names(job) <- c("train", "new", "output", "formula", "link", "trials", "time", "peer", "cutoff")[seq_along(job)]
timed <- function(step) system.time(step, gcFirst = FALSE)[["elapsed"]]

package <- if (job$peer == "bam") "mgcv" else job$peer
imports <- timed(suppressPackageStartupMessages(library(package, character.only = TRUE)))
train <- read.csv(job$train, colClasses = "numeric")
new <- read.csv(job$new, colClasses = "numeric")
family <- binomial(link = job$link)
size <- if (job$trials == "") rep(1, nrow(train)) else train[[job$trials]]
train$z <- train$z / size

# The formulas' groups must be factors, with the same levels in both tables.
for (group in intersect(c("site", "season"), names(train))) {
  train[[group]] <- factor(train[[group]])
  new[[group]] <- factor(new[[group]], levels(train[[group]]))
}
with_term <- function(term) as.formula(paste(job$formula, term))
vertices <- 0

if (job$peer == "bam") {
  formula <- with_term("+ s(x, y, k = 300)")
  fitting <- timed(fit <- bam(formula, family = family, data = train, discrete = TRUE, nthreads = 2))
  predicting <- timed(chance <- predict(fit, new, type = "response"))
} else if (job$peer == "glmmTMB") {
  placed <- function(table) transform(table, position = numFactor(x, y), everywhere = factor(1))
  formula <- with_term("+ exp(position + 0 | everywhere)")
  fitting <- timed(fit <- glmmTMB(formula, placed(train), family = family, weights = size))
  predicting <- timed(chance <- predict(fit, type = "response"))
} else {
  timeless <- job$time == ""
  fitting <- timed({
    mesh <- make_mesh(train, c("x", "y"), cutoff = as.numeric(job$cutoff))
    fit <- sdmTMB(
      with_term(""), data = train, mesh = mesh, family = family, weights = size,
      time = if (timeless) NULL else job$time, spatiotemporal = if (timeless) "off" else "ar1"
    )
  })
  predicting <- timed(chance <- family$linkinv(predict(fit, newdata = new)$est))
  vertices <- mesh$mesh$n
}
writeBin(as.double(chance), job$output)
mesh_size <- if (vertices) sprintf(', "vertices": %d', vertices) else ""
cat(sprintf('{"imports": %f, "fit": %f, "predict": %f%s}\n', imports, fitting, predicting, mesh_size))
