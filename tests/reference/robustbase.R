# Records robustbase's psi functions in robustbase.json. Run from this folder: Rscript robustbase.R
library(robustbase)

x <- c(-9, -2.5, -0.4, 0, 0.9, 1.1, 1.7, 2.2, 2.9, 3.3, 4.5, 6, 7.5, 30)
record <- function(psi, constants) {
  list(
    psi = Mpsi(x, constants, psi), psi_deriv = Mpsi(x, constants, psi, deriv = 1),
    weights = Mwgt(x, constants, psi), rho = Mpsi(x, constants, psi, deriv = -1)
  )
}
norms <- list(
  lqq = record("lqq", c(1.4734061, 0.9822707, 1.5)),
  ggw = record("ggw", c(-0.5, 1.5, 0.95, NA)),
  optimal = record("optimal", 1.060158),
  bisquare = record("bisquare", 4.685),
  hampel = record("hampel", c(1.352413, 3.155630, 7.212868)),
  huber = record("huber", 1.345)
)
source <- paste("robustbase", packageVersion("robustbase"))
jsonlite::write_json(
  list(source = source, x = x, norms = norms), "robustbase.json", auto_unbox = TRUE, digits = I(12)
)
