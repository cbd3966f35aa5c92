# Records lme4's ML and REML fits in lme4.json. Run from this folder: Rscript lme4.R
suppressMessages(library(lme4))

public <- list(
  dyestuff = Dyestuff, dyestuff2 = Dyestuff2, machines = as.data.frame(nlme::Machines),
  pastes = Pastes, penicillin = Penicillin, sleepstudy = sleepstudy
)
load_data <- function(name) {
  if (name %in% names(public)) public[[name]] else read.csv(sprintf("../data/%s.csv", name))
}

case <- function(data, formula, ...) list(data = data, formula = formula, model = list(...))
cases <- list(
  intercept = case("dyestuff", "Yield ~ 1 + (1|Batch)"),
  slope = case("sleepstudy", "Reaction ~ Days + (Days|Subject)"),
  slope_unbalanced = case("growth", "y ~ x + t + z + (t|g)"),
  uncorrelated = case("sleepstudy", "Reaction ~ Days + (Days||Subject)"),
  nested = case("pastes", "strength ~ 1 + (1|batch) + (1|batch:cask)"),
  nested_slope = case("nested", "y ~ x + (x|school) + (1|school:room)"),
  crossed = case("penicillin", "diameter ~ 1 + (1|plate) + (1|sample)"),
  crossed_slope = case("crossed", "y ~ x + (x|subject) + (1|item)"),
  crossed_two_slopes = case("crossed", "y ~ x + (x|subject) + (x|item)"),
  block_of_3 = case("machines", "score ~ Machine + (0 + Machine|Worker)"),
  block_of_4 = case("visits", "y ~ 1 + (0 + visit|subject)"),
  weights_offset = case("panel", "y2 ~ x + t + z + (1|g)", weights = "w", offset = "off"),
  weights_slope = case("growth", "y ~ x + t + z + (t|g)", weights = "w"),
  zero_variance = case("dyestuff2", "Yield ~ 1 + (1|Batch)"),
  perfect_correlation = case("panel", "y ~ x + t + z + (t|g)"),
  small_slope = case("panel", "y2 ~ x + t + z + (t||g)"),
  needless_block_of_3 = case("panel", "y ~ x + t + z + (t + x|g)"),
  needless_factor = case("sleepstudy", "Reaction ~ Days + (Days|Subject) + (1|Days)")
)

# Column names as patsy writes them.
patsy_names <- function(names, level = "\\1[\\2]") {
  sub("^(Machine|visit)(.+)$", level, sub("(Intercept)", "Intercept", names, fixed = TRUE))
}

# Rows of group, name1, name2 (empty for a variance) and covariance.
components <- function(fit) {
  groups <- names(getME(fit, "cnms"))
  blocks <- VarCorr(fit)
  rows <- list()
  for (term in seq_along(blocks)) {
    names <- patsy_names(rownames(blocks[[term]]))
    for (i in seq_along(names)) for (j in i:length(names)) {
      name2 <- if (i == j) "" else names[j]
      rows[[length(rows) + 1]] <- list(groups[term], names[i], name2, blocks[[term]][i, j])
    }
  }
  rows
}

# The better of two tightly converged optimisers, since either can stall on the boundary.
record <- function(case, reml) {
  data <- load_data(case$data)
  columns <- lapply(case$model, function(name) data[[name]])
  controls <- list(
    lmerControl("bobyqa", optCtrl = list(rhoend = 1e-12, maxfun = 1e5), calc.derivs = FALSE),
    lmerControl(
      "nloptwrap", calc.derivs = FALSE,
      optCtrl = list(xtol_abs = 1e-12, xtol_rel = 1e-12, ftol_abs = 1e-14, maxeval = 1e5)
    )
  )
  fits <- lapply(controls, function(control) {
    arguments <- list(as.formula(case$formula), data, REML = reml, control = control)
    suppressMessages(do.call(lmer, c(arguments, columns)))
  })
  fit <- fits[[which.max(sapply(fits, logLik))]]
  list(
    names = I(patsy_names(names(fixef(fit)), "\\1[T.\\2]")), params = I(unname(fixef(fit))),
    cov_params = unname(as.matrix(vcov(fit))), components = components(fit), sigma = sigma(fit),
    llf = as.numeric(logLik(fit)), singular = isSingular(fit)
  )
}

recorded <- lapply(cases, function(case) {
  if (!length(case$model)) names(case$model) <- character()
  c(case, list(ML = record(case, FALSE), REML = record(case, TRUE)))
})
source <- paste("lme4", packageVersion("lme4"))
jsonlite::write_json(
  list(source = source, cases = recorded), "lme4.json", auto_unbox = TRUE, digits = I(12)
)
