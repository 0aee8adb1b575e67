# mgcv's Markov random field of full rank, by its quickest fitter. Reads and writes files in the folder that it is given.
library(mgcv)
folder <- commandArgs(trailingOnly = TRUE)[1]
areas <- read.csv(file.path(folder, "areas.csv"))
pairs <- read.csv(file.path(folder, "pairs.csv"))
areas$area <- factor(areas$area)
neighbours <- split(c(pairs$to, pairs$from) + 1, factor(c(pairs$from, pairs$to), levels = levels(areas$area)))
fit <- bam(
  cbind(k, n - k) ~ a + s(area, bs = "mrf", xt = list(nb = neighbours)),
  family = binomial, data = areas, discrete = TRUE, nthreads = 2
)
link <- predict(fit, se.fit = TRUE)
found <- data.frame(
  probability = plogis(link$fit), lower = plogis(link$fit - 1.96 * link$se.fit), upper = plogis(link$fit + 1.96 * link$se.fit)
)
write.csv(found, file.path(folder, "mgcv.csv"), row.names = FALSE)
