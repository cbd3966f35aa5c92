# Records clubSandwich's CR2 and CR3 on lme4 fits. Run from this folder: Rscript clubsandwich.R
suppressMessages({library(lme4); library(clubSandwich)})

load_data <- function(name) {
  data <- if (name == "sleepstudy") sleepstudy else read.csv(sprintf("../data/%s.csv", name))
  if ("g" %in% names(data)) {
    data$region <- floor(sqrt(data$g))
    data$first <- as.numeric(data$g == 0)
  }
  data
}

case <- function(data, formula, groups, corrections = c("CR2", "CR3")) {
  list(data = data, formula = formula, groups = groups, corrections = corrections)
}
cases <- list(
  intercept = case("panel", "y ~ x + t + z + (1|g)", "g"),
  balanced_slope = case("sleepstudy", "Reaction ~ Days + (Days|Subject)", "Subject"),
  slope = case("growth", "y ~ x + t + z + (t|g)", "g"),
  uncorrelated = case("growth", "y ~ x + t + z + (t||g)", "g"),
  nested = case("nested", "y ~ x + (1|school) + (1|school:room)", "school"),
  nested_slope = case("nested", "y ~ x + (x|school) + (1|school:room)", "school"),
  coarser = case("growth", "y ~ x + t + z + (t|g)", "region"),
  singular = case("panel", "y ~ x + t + z + (t|g)", "g"),
  leverage_one = case("growth", "y ~ x + t + first + (t|g)", "g", "CR2")
)

record <- function(case) {
  data <- load_data(case$data)
  data <- data[order(data[[if ("g" %in% names(data)) "g" else case$groups]]), ]
  control <- lmerControl("bobyqa", optCtrl = list(rhoend = 1e-10))
  fit <- suppressMessages(lmer(as.formula(case$formula), data, control = control))
  p <- length(fixef(fit))
  contrasts <- rbind(diag(p), seq_len(p) * (-1)^seq_len(p))
  expected <- sapply(case$corrections, simplify = FALSE, function(type) {
    cov <- vcovCR(fit, cluster = factor(data[[case$groups]]), type = type)
    df <- apply(contrasts, 1, function(row) linear_contrast(fit, cov, matrix(row, 1))$df)
    list(cov = unname(as.matrix(cov)), df = df)
  })
  c(case[1:3], list(contrasts = contrasts, expected = expected))
}

source <- paste("clubSandwich", packageVersion("clubSandwich"), "on lme4", packageVersion("lme4"))
jsonlite::write_json(
  list(source = source, cases = lapply(cases, record)), "clubsandwich.json",
  auto_unbox = TRUE, digits = I(10)
)
