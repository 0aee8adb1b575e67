# Writes references.json: what glmmTMB and mgcv find for the tables in this folder, and for gambia.
# Run `Rscript references.R` here, with SPATBIN_DATA naming the folder that holds gambia.csv. It needs jsonlite too.
suppressPackageStartupMessages({
  library(glmmTMB)
  library(mgcv)
})

read <- function(name, folder = ".") {
  table <- read.csv(file.path(folder, paste0(name, ".csv")), stringsAsFactors = TRUE)
  transform(table, pos_xy = numFactor(x, y), everywhere = factor(1))
}

# Both fitters search over these working scales. Each function leads back to the scale that the package reports.
from_log_sd <- function(value) exp(2 * value)
from_log <- exp
from_cholesky <- function(value) value / sqrt(1 + value^2)
lasting <- list(variance = from_log_sd, range = from_log)
by_time <- list("variance[time]" = from_log_sd, "range[time]" = from_log)

# `estimates` has the coefficients first, and then one value for each of `scales`. Errors are by the delta method.
described <- function(source, loglik, estimates, covariance, terms, scales) {
  own <- seq_along(terms)
  errors <- unname(sqrt(diag(covariance)))
  working <- unname(estimates[-own])
  stopifnot(length(working) == length(scales), all(is.finite(errors)))
  slopes <- mapply(function(scale, at) (scale(at + 1e-6) - scale(at - 1e-6)) / 2e-6, scales, working)
  list(
    source = source,
    loglik = loglik,
    params = as.list(setNames(estimates[own], terms)),
    bse = as.list(setNames(errors[own], terms)),
    spatial = as.list(mapply(function(scale, at) scale(at), scales, working)),
    spatial_errors = as.list(slopes * errors[-own])
  )
}

# `scales` follows the order of the formula's random terms.
by_glmmtmb <- function(formula, table, scales, terms = c("Intercept", "a"), start = NULL) {
  fit <- glmmTMB(formula, table, family = binomial, start = start)
  stopifnot(fit$fit$convergence == 0, fit$sdr$pdHess)
  source <- paste("glmmTMB", packageVersion("glmmTMB"))
  described(source, as.numeric(logLik(fit)), fit$fit$par, fit$sdr$cov.fixed, terms, scales)
}

# glmmTMB cannot multiply an AR(1) correlation by a spatial one, so the reference for that design is Laplace's
# approximation written out below. It is checked against glmmTMB twice: see the calls of `stopifnot` that follow it.
space_time_covariance <- function(table, theta) {
  apart <- as.matrix(dist(table[c("x", "y")]))
  rho <- if (length(theta) == 5) plogis(theta[5]) else 0
  exp(2 * theta[1] - apart / exp(theta[2])) + exp(2 * theta[3] - apart / exp(theta[4])) * rho^as.matrix(dist(table$year))
}

laplace_loglik <- function(table, fixed, covariance) {
  # The latent effects are root %*% mode, which gives `mode` a standard normal prior.
  root <- t(chol(covariance))
  mode <- numeric(nrow(table))
  for (attempt in 1:50) {
    chance <- plogis(fixed + drop(root %*% mode))
    factor <- chol(diag(nrow(table)) + crossprod(sqrt(table$n * chance * (1 - chance)) * root))
    gradient <- drop(crossprod(root, table$z - table$n * chance)) - mode
    step <- backsolve(factor, backsolve(factor, gradient, transpose = TRUE))
    if (max(abs(step)) < 1e-10) {
      return(sum(dbinom(table$z, table$n, chance, log = TRUE)) - sum(mode^2) / 2 - sum(log(diag(factor))))
    }
    mode <- mode + step
  }
  stop("Newton's method did not find the mode.")
}

by_plain_laplace <- function(table, scales) {
  loss <- function(at) -laplace_loglik(table, at[1] + at[2] * table$a, space_time_covariance(table, at[-(1:2)]))
  found <- nlminb(numeric(2 + length(scales)), loss)
  stopifnot(found$convergence == 0)
  covariance <- solve(optimHess(found$par, loss))
  result <- described("Laplace in plain R", -found$objective, found$par, covariance, c("Intercept", "a"), scales)
  structure(result, theta = found$par[-(1:2)])
}

# glmmTMB's log-likelihood with the latent covariance held: independent unit effects, each on a column of its root.
glmmtmb_loglik_given <- function(table, covariance) {
  table$root <- unname(t(chol(covariance)))
  held <- list(theta = factor(rep(NA, nrow(table))))
  formula <- cbind(z, n - z) ~ a + diag(0 + root | everywhere)
  -glmmTMB(formula, table, family = binomial, map = held, se = FALSE)$fit$objective
}

# The logits and their errors on a grid. "ML" integrates over the penalised coefficients alone, as the package does.
by_mgcv <- function(formula, name, grid) {
  fit <- gam(formula, family = binomial, data = read(name), method = "ML")
  found <- predict(fit, transform(grid, a = 0), se.fit = TRUE)
  list(
    source = paste("mgcv", packageVersion("mgcv")),
    curve = c(as.list(grid), list(logit = as.vector(found$fit), std_error = as.vector(found$se.fit)))
  )
}

results <- list()
results$crossed <- by_glmmtmb(
  cbind(z, n - z) ~ a + exp(pos_xy + 0 | everywhere) + (1 | observer) + (1 | vessel), read("crossed"),
  c(lasting, "variance[observer]" = from_log_sd, "variance[vessel]" = from_log_sd)
)
results$nested <- by_glmmtmb(
  cbind(z, n - z) ~ a + exp(pos_xy + 0 | everywhere) + (1 | team) + (1 | team:member), read("nested"),
  c(lasting, "variance[team]" = from_log_sd, "variance[team:member]" = from_log_sd)
)
results$slopes <- by_glmmtmb(
  cbind(z, n - z) ~ a + exp(pos_xy + 0 | everywhere) + (a | observer), read("slopes"),
  c(lasting, "variance[observer]" = from_log_sd, "variance[a|observer]" = from_log_sd,
    "correlation[observer]" = from_cholesky)
)
results$yearly <- by_glmmtmb(
  cbind(z, n - z) ~ a + exp(pos_xy + 0 | everywhere) + exp(pos_xy + 0 | year),
  transform(read("yearly"), year = factor(year)), c(lasting, by_time)
)

# With independent years, the plain version must find glmmTMB's maximum, estimates and errors.
plain <- by_plain_laplace(read("yearly"), c(lasting, by_time))
stopifnot(max(abs(unlist(plain[-1]) - unlist(results$yearly[-1]))) < 2e-3)

# With AR(1) years, glmmTMB must give the same log-likelihood when it is handed the covariance that was estimated.
table <- read("ar1")
results$ar1 <- by_plain_laplace(table, c(lasting, by_time, "rho[time]" = plogis))
confirmed <- glmmtmb_loglik_given(table, space_time_covariance(table, attr(results$ar1, "theta")))
stopifnot(abs(confirmed - results$ar1$loglik) < 1e-4)
results$ar1$glmmtmb_loglik_at_this_covariance <- confirmed

# The coordinates are in metres, so the search for the range starts at 10 km. At glmmTMB's 1 m it would never move.
gambia <- read("gambia", Sys.getenv("SPATBIN_DATA", "../../../shared/data"))
results$gambia <- by_glmmtmb(
  pos ~ I(age / 365) + netuse + treated + green + phc + exp(pos_xy + 0 | everywhere) + (1 | village),
  transform(gambia, village = factor(paste(x, y))), c(lasting, "variance[village]" = from_log_sd),
  terms = c("Intercept", "I(age/365)", "netuse", "treated", "green", "phc"), start = list(theta = c(0, log(1e4), -1))
)

depths <- seq(2, 98, by = 4)
results$smooth <- by_mgcv(cbind(z, n - z) ~ a + s(depth), "smooth", data.frame(depth = depths))
results$cyclic <- by_mgcv(cbind(z, n - z) ~ a + s(day, bs = "cc"), "cyclic", data.frame(day = seq(0, 365, length = 26)))
results$by_factor <- by_mgcv(
  cbind(z, n - z) ~ a + soil + s(depth, by = soil), "by_factor", expand.grid(depth = depths, soil = c("clay", "sand"))
)

jsonlite::write_json(results, "references.json", auto_unbox = TRUE, pretty = TRUE, digits = 7)
