# Records emmeans' contrasts, proportional weights and nested grids on lme4 fits.
# Run from this folder: Rscript emmeans_contrasts.R
suppressMessages({library(lme4); library(emmeans)})
set.seed(1)  # "mvt" integrates by simulation

growth <- read.csv("../data/growth.csv")
growth$a <- c("p", "q", "r", "s")[growth$g %% 4 + 1]
growth$b <- c("u", "v", "w")[findInterval(growth$off, c(-0.6, 0.1)) + 1]
# Level p is a control, to which b does not apply.
control <- transform(growth, b = ifelse(a == "p", "none", b), z = paste0("z", z),
                     treated = ifelse(a == "p", "no", "yes"))

case <- function(formula, factor, spec = "pairwise", by = NULL, at = list(), weights = "equal",
                 data = "growth", ref = NULL, prior = NULL) as.list(environment())
added <- "y ~ z + x + treated / (a * b)"
cases <- list(
  reverse = case("y ~ a * b + x", "a", "reverse"),
  control = case("y ~ a * b + x", "a", "control", by = "b"),
  other_control = case("y ~ a + x", "a", "control", ref = "r"),
  consecutive = case("y ~ a * b + x", "a", "consecutive"),
  interaction = case("y ~ a * b * z", c("a", "b"), "interaction", by = "z"),
  custom = case("y ~ a * b", "a", list(trend = c(-3, -1, 1, 3), mean = c(0, 0, 0.5, 0.5)), by = "b"),
  proportional = case("y ~ a * b * z + x", "a", weights = "proportional"),
  proportional_by = case("y ~ a * b * z", "a", by = "z", weights = "proportional",
                         at = list(a = c("p", "r", "s"))),
  proportional_prior = case("y ~ a * b", "a", weights = "proportional", prior = "w"),
  added_types = case(added, "a", "control", data = "control"),
  added_treated = case(added, "treated", data = "control"),
  added_other = case(added, "z", data = "control"),
  added_proportional = case("y ~ x + treated / (a * b)", "a", weights = "proportional", data = "control")
)
theirs <- c(pairwise = "pairwise", reverse = "revpairwise", control = "trt.vs.ctrl",
            consecutive = "consec")

record <- function(case) {
  data <- get(case$data)
  data$prior <- if (is.null(case$prior)) 1 else data[[case$prior]]
  options <- lmerControl("bobyqa", optCtrl = list(rhoend = 1e-10))
  fit <- lmer(as.formula(paste(case$formula, "+ (1|g)")), data, weights = prior, control = options)
  grid <- ref_grid(fit, at = case$at, lmer.df = "asymptotic", data = data)
  grid <- if (case$weights == "equal") {  # which a nested grid does not accept by name
    emmeans(grid, rev(case$factor), by = case$by)
  } else {
    emmeans(grid, rev(case$factor), by = case$by, weights = case$weights)
  }
  contrasts <- if (is.list(case$spec)) {
    contrast(grid, case$spec)
  } else if (case$spec == "interaction") {
    contrast(grid, interaction = "pairwise")
  } else if (case$spec == "control") {
    contrast(grid, "trt.vs.ctrl", ref = if (is.null(case$ref)) 1 else case$ref, adjust = "mvt")
  } else {
    contrast(grid, theirs[[case$spec]])
  }
  numbers <- function(table) {
    table <- as.data.frame(summary(table, infer = TRUE))
    setNames(table[ncol(table) - c(6, 5, 3, 2, 0)],
             c("estimate", "std_err", "ci_lower", "ci_upper", "pvalue"))
  }
  c(Filter(length, case), list(summary = numbers(grid), contrasts = numbers(contrasts)))
}

source <- paste("emmeans", packageVersion("emmeans"), "on lme4", packageVersion("lme4"))
jsonlite::write_json(
  list(source = source, cases = suppressMessages(lapply(cases, record))), "emmeans_contrasts.json",
  auto_unbox = TRUE, digits = I(9), dataframe = "columns", na = "null"
)
