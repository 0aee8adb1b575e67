# spOccupancy's fit to the ovenbird: five neighbours and three chains of 10,000. Prints the variance's effective draws.
library(spOccupancy)
visits <- read.csv(commandArgs(trailingOnly = TRUE)[1])
wide <- function(column) tapply(visits[[column]], visits[c("site", "visit")], identity)
sites <- visits[!duplicated(visits$site), ]
sites <- sites[order(sites$site), ]
survey <- list(
  y = wide("OVEN"), occ.covs = sites["e"], det.covs = list(d = wide("d"), t = wide("t")),
  coords = as.matrix(sites[c("x", "y")])
)
fit <- spPGOcc(
  occ.formula = ~ e + I(e^2), det.formula = ~ d + t + I(d^2), data = survey,
  priors = list(sigma.sq.ig = c(2, 1), phi.unif = c(3 / 7739, 3 / 100)),
  cov.model = "exponential", NNGP = TRUE, n.neighbors = 5, n.batch = 400, batch.length = 25,
  n.burn = 2000, n.thin = 20, n.chains = 3, verbose = FALSE
)
cat(round(fit$ESS$theta[1]), "\n")
