# Records lmerTest's Type II and III tables and ranova, and lme4's likelihood-ratio tests.
# Run from this folder: Rscript anova_tables.R
suppressMessages({library(lmerTest); library(splines)})

# Factors of unequal frequencies: `a` varies between the clusters, `b` and `k` within them.
read <- function(name, cluster) {
  data <- read.csv(paste0("../data/", name, ".csv"))
  row <- seq_len(nrow(data)) - 1
  data$a <- c("p", "q", "r", "p")[data[[cluster]] %% 4 + 1]
  data$b <- c("u", "v", "w", "w", "u", "w", "v")[row %% 7 + 1]
  data$k <- c("no", "yes", "no", "no", "yes")[row %% 5 + 1]
  data
}
sets <- list(growth = read("growth", "g"), nested = read("nested", "school"),
             crossed = read("crossed", "subject"))
sets$holed <- subset(sets$growth, a != "q" | b != "u")

case <- function(formula, data = "growth", weights = NULL) as.list(environment())
cases <- list(
  slope = case("y ~ a * b + t + (t|g)"),
  nested = case("y ~ a * b * k + x + (1|school/room)", "nested"),
  crossed = case("y ~ b * a + a * x + (1|subject) + (1|item)", "crossed"),
  covariates = case("y ~ a * x * t + (t||g)"),
  reordered = case("y ~ k + b + a + b:a + a:k + b:k + k:a:b + (1|g)"),
  spline = case("y ~ b * bs(t, df=4) + (t + x|g)"),
  weighted = case("y2 ~ a * b + (1|g)", weights = "w"),
  empty_cell = case("y ~ a * b + x + (1|g)", "holed"),
  empty_cells = case("y ~ a * b * k + (1|g)", "holed"),
  factor_slope = case("y ~ t + (k + t|g)")
)

control <- lmerControl("bobyqa", optCtrl = list(rhoend = 1e-10))
fit <- function(formula, data, weights = NULL) {
  data <- sets[[data]]
  data$prior <- if (is.null(weights)) 1 else data[[weights]]
  do.call(lmer, list(as.formula(formula), data, weights = quote(prior), control = control))
}
record <- function(case) {
  model <- fit(case$formula, case$data, case$weights)
  table <- function(type) {
    table <- anova(model, type = type)
    data.frame(term = rownames(table), statistic = table$F, df = table$NumDF,
               df_denom = table$DenDF, pvalue = table$P)
  }
  random <- ranova(model)[-1, ]
  c(Filter(length, case), list(
    `2` = table(2), `3` = table(3),
    random = data.frame(term = rownames(random), statistic = random$LRT, df = random$Df)
  ))
}
ratio <- function(small, large, refit) {
  table <- anova(fit(small, "growth"), fit(large, "growth"), refit = refit)
  list(small = small, large = large, statistic = table$Chisq[2], df = table$Df[2],
       pvalue = table$P[2])
}
ratios <- suppressMessages(list(
  fixed = ratio("y ~ t + (t|g)", "y ~ t + a * k + (t|g)", TRUE),
  correlation = ratio("y ~ t + (t||g)", "y ~ t + (t|g)", FALSE),
  slope = ratio("y ~ t + (1|g)", "y ~ t + (x|g)", FALSE),
  both = ratio("y ~ t + (1|g)", "y ~ t + b + (x||g)", TRUE)
))

source <- paste("lmerTest", packageVersion("lmerTest"), "on lme4", packageVersion("lme4"))
tables <- suppressWarnings(suppressMessages(lapply(cases, record)))
jsonlite::write_json(
  list(source = source, cases = list(tables = tables, ratios = ratios)), "anova_tables.json",
  auto_unbox = TRUE, digits = I(9), dataframe = "columns", na = "null"
)
