# glmmTMB's side of designs_speed.py. Like one_design.py, it fits one table and prints its results as JSON.
job <- as.list(setNames(commandArgs(trailingOnly = TRUE), c("table", "formula", "link")))
suppressPackageStartupMessages(library(glmmTMB))

table <- transform(read.csv(job$table), position = numFactor(x, y), everywhere = factor(1))
formula <- as.formula(paste(job$formula, "+ exp(position + 0 | everywhere)"))
seconds <- system.time(fit <- glmmTMB(formula, table, family = binomial(link = job$link)), gcFirst = FALSE)[["elapsed"]]

# The field is the last term. Its parameters are the logarithms of its standard deviation and of its range.
field <- exp(tail(fit$fit$par, 2))
cat(sprintf(
  '{"fit": %f, "converged": %s, "Intercept": %g, "a": %g, "variance": %g, "range": %g}\n',
  seconds, tolower(fit$fit$convergence == 0), fit$fit$par[1], fit$fit$par[2], field[1]^2, field[2]
))
