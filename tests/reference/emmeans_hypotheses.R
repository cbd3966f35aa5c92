# Records emmeans' one-sided and equivalence tests and its ratios, and multcomp's letters.
# Run from this folder: Rscript emmeans_hypotheses.R
suppressMessages({library(lme4); library(emmeans)})
set.seed(1)  # "mvt" integrates by simulation

growth <- read.csv("../data/growth.csv")
growth$a <- factor(c("p", "q", "r", "s")[growth$g %% 4 + 1])
growth$v <- exp(growth$y / 10)

case <- function(spec, method, alternative = "two-sided", null = NULL, margin = NULL,
                 response = "y") as.list(environment())
cases <- list(
  larger = case("pairwise", "tukey", "larger"),
  smaller_holm = case("pairwise", "holm", "smaller", null = 1),
  larger_dunnett = case("control", "mvt", "larger"),
  smaller_consecutive = case("consecutive", "mvt", "smaller"),
  shifted = case("pairwise", "tukey", null = 0.5),
  noninferior = case("control", "mvt", "larger", margin = 1.5),
  nonsuperior = case("control", "none", "smaller", null = 0.3, margin = 1.5),
  equivalent = case("pairwise", "tukey", margin = 2.5),
  equivalent_plain = case("pairwise", "none", null = 0.3, margin = 2),
  equivalent_dunnett = case("control", "mvt", margin = 2.5),
  ratios = case("pairwise", "tukey", response = "log(v)"),
  ratios_log10 = case("control", "bonferroni", "smaller", response = "log10(v)"),
  ratios_log2 = case("reverse", "sidak", "larger", response = "log2(v)"),
  ratios_shifted = case("pairwise", "tukey", response = "log(v + 1)"),
  ratios_equivalent = case("pairwise", "none", null = 1.05, margin = 1.25, response = "log(v)")
)
theirs <- c(pairwise = "pairwise", reverse = "revpairwise", control = "trt.vs.ctrl",
            consecutive = "consec")
sides <- c("two-sided" = "=", larger = ">", smaller = "<")
options <- lmerControl("bobyqa", optCtrl = list(rhoend = 1e-10))

numbers <- function(table) {
  table <- as.data.frame(table)
  table$null <- NULL
  setNames(table[-1], c("estimate", "std_err", "df", "ci_lower", "ci_upper", "statistic", "pvalue"))
}
record <- function(case) {
  formula <- as.formula(paste(case$response, "~ a + x + (1|g)"))
  fit <- eval(bquote(lmer(.(formula), growth, control = options)))
  grid <- emmeans(fit, "a", lmer.df = "satterthwaite", type = "response")
  linear <- function(value) if (is.null(value)) 0 else if (case$response == "y") value else log(value)
  contrasts <- summary(
    contrast(grid, theirs[[case$spec]]), infer = TRUE, adjust = case$method,
    side = sides[[case$alternative]], null = linear(case$null), delta = linear(case$margin)
  )
  c(Filter(length, case),
    list(summary = numbers(summary(grid, infer = TRUE)), contrasts = numbers(contrasts)))
}
cases <- suppressMessages(lapply(cases, record))

growth$k <- factor(seq_len(nrow(growth)) %% 8)
fit <- lmer(I(y + 0.35 * as.integer(k)) ~ k + x + t + (1|g), growth, control = options)
cases$letters <- as.list(multcomp::cld(multcomp::glht(fit, multcomp::mcp(k = "Tukey")))$mcletters$Letters)

source <- paste("emmeans", packageVersion("emmeans"), "and multcomp", packageVersion("multcomp"),
                "on lme4", packageVersion("lme4"))
jsonlite::write_json(
  list(source = source, cases = cases), "emmeans_hypotheses.json",
  auto_unbox = TRUE, digits = I(9), dataframe = "columns", na = "string"
)
