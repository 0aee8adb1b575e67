# Prints the references in test_smooths.py. Run: Rscript tests/data/mgcv_splines.R
suppressMessages(library(mgcv))

i <- 1:60
table <- data.frame(a = 10 * ((i * 0.618034) %% 1)^2, f = factor(c("p", "q", "r")[i %% 3 + 1]))
target <- sin(table$a) + table$a / 5 + cos(7 * i) / 2
new <- data.frame(a = c(-2, 0.3, 1.7, 4, 8.5, 13), f = factor(c("p", "q", "r", "p", "q", "r")))

# Least squares with an intercept: with no penalty, or with as much as leaves `edf` degrees of freedom.
# The result does not depend on how the basis is parametrised or the penalty scaled.
show <- function(name, term, knots = NULL, edf = NULL) {
  smooths <- smoothCon(term, table, knots = knots, absorb.cons = TRUE)
  X <- cbind(1, do.call(cbind, lapply(smooths, function(one) one$X)))
  S <- matrix(0, ncol(X), ncol(X))
  if (!is.null(edf)) {
    S[-1, -1] <- smooths[[1]]$S[[1]]
    gap <- function(power) sum(diag(solve(crossprod(X) + exp(power) * S, crossprod(X)))) - edf
    S <- S * exp(uniroot(gap, c(-15, 15), tol = 1e-12)$root)
  }
  at <- cbind(1, do.call(cbind, lapply(smooths, PredictMat, new)))
  cat(name, ": [", paste(sprintf("%.8f", at %*% solve(crossprod(X) + S, crossprod(X, target))), collapse = ", "), "]\n")
}

show("cr", s(a, bs = "cr"))
show("cr, 4 edf", s(a, bs = "cr"), edf = 4)
show("cc, 4 edf", s(a, bs = "cc", k = 7), edf = 4)
show("cc with a period", s(a, bs = "cc"), knots = list(a = c(0, 12)))
show("cc with a period, 4 edf", s(a, bs = "cc"), knots = list(a = c(0, 12)), edf = 4)
show("by", s(a, bs = "cr", k = 5, by = f))
