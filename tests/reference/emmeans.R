# Records emmeans' means, trends and pairs on lme4 fits. Run from this folder: Rscript emmeans.R
suppressMessages({library(lme4); library(emmeans); library(splines)})

growth <- read.csv("../data/growth.csv")
growth$a <- c("p", "q", "r", "s")[growth$g %% 4 + 1]
growth$b <- c("u", "v", "w")[findInterval(growth$off, c(-0.6, 0.1)) + 1]
growth$dose <- c(5, 10, 20)[growth$g %% 3 + 1]
holed <- subset(growth, !(a == "p" & b == "u"))

# `ours` is the formula in patsy's spelling. Degrees of freedom are infinite, as with use_t=False.
case <- function(ours, theirs = ours, factor = NULL, by = NULL, at = list(), slope = NULL,
                 data = "growth", adjust = "tukey", model = list()) as.list(environment())
cases <- list(
  additive = case("y ~ a + b + x + z", factor = "a"),
  interaction = case("y ~ a * b + x", factor = "a"),
  within = case("y ~ a * b + x", factor = "a", by = "b"),
  cells = case("y ~ a * b", factor = c("a", "b"), at = list(a = c("q", "s"))),
  sidak = case("y ~ a * b + x", factor = "a", by = "b", adjust = "sidak"),
  holm = case("y ~ a * b + x", factor = "a", by = "b", adjust = "holm"),
  unadjusted = case("y ~ a + x", factor = "a", adjust = "none"),
  logarithm = case("y ~ a * np.log(w)", "y ~ a * log(w)", factor = "a"),
  at_values = case("y ~ a * center(t) + I(t**2)", "y ~ a * t + I(t^2)", factor = "a", by = "t",
                   at = list(t = c(1, 3))),
  spline = case("y ~ b + bs(t, df=5)", "y ~ b + bs(t, df=5)", factor = "b", at = list(t = c(1, 2))),
  numeric_factor = case("y ~ C(dose) * b", "y ~ factor(dose) * b", factor = "dose"),
  averaged_numeric_factor = case("y ~ C(dose) * b", "y ~ factor(dose) * b", factor = "b"),
  offset = case("y2 ~ a + x", "y2 ~ a + x + offset(off)", factor = "a",
                model = list(offset = "off", weights = "w")),
  empty_cell = case("y ~ a * b", factor = "a", data = "holed", adjust = "none"),
  empty_cell_within = case("y ~ a * b", factor = "a", by = "b", data = "holed", adjust = "none"),
  slopes = case("y ~ a * x + b * x", slope = "x", by = "a"),
  log_slopes = case("y ~ b * np.log(w)", "y ~ b * log(w)", slope = "w", by = "b"),
  spline_slopes = case("y ~ b * bs(t, df=4)", slope = "t", by = "b", at = list(t = 2))
)

record <- function(case) {
  data <- get(case$data)
  data$prior <- if (length(case$model)) data$w else 1
  control <- lmerControl("bobyqa", optCtrl = list(rhoend = 1e-10))
  fit <- lmer(as.formula(paste(case$theirs, "+ (1|g)")), data, weights = prior, control = control)
  grid <- if (is.null(case$slope)) {
    emmeans(fit, rev(case$factor), by = case$by, at = case$at, lmer.df = "asymptotic", data = data)
  } else {
    emtrends(fit, case$by, var = case$slope, at = case$at, delta.var = 1e-7,
             lmer.df = "asymptotic", data = data)
  }
  numbers <- function(table) {
    table <- as.data.frame(table)
    setNames(table[ncol(table) - c(6, 5, 3, 2, 0)],
             c("estimate", "std_err", "ci_lower", "ci_upper", "pvalue"))
  }
  c(Filter(length, case[names(case) != "theirs"]), list(
    summary = numbers(summary(grid, infer = TRUE)),
    pairs = numbers(summary(pairs(grid, adjust = case$adjust), infer = TRUE))
  ))
}

source <- paste("emmeans", packageVersion("emmeans"), "on lme4", packageVersion("lme4"))
jsonlite::write_json(
  list(source = source, cases = suppressMessages(lapply(cases, record))), "emmeans.json",
  auto_unbox = TRUE, digits = I(9), dataframe = "columns", na = "null"
)
