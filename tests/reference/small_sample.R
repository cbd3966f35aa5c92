# Records lmerTest's and pbkrtest's tests, and lme4's profile intervals, in small_sample.json.
# Run from this folder: Rscript small_sample.R
suppressMessages({library(lmerTest); library(pbkrtest)})

# `rows` keeps that many of the first rows, for a design with few groups.
case <- function(data, formula, rows = NULL, weights = NULL, profile = FALSE) as.list(environment())
cases <- list(
  intercept = case("panel", "y ~ x + t + z + (1|g)", 50, profile = TRUE),
  weights = case("panel", "y2 ~ x + t + z + (1|g)", 70, weights = "w"),
  slope = case("growth", "y ~ x + t + z + (t|g)", 130, profile = TRUE),
  uncorrelated = case("growth", "y ~ x + t + z + (t||g)", 90),
  nested = case("nested", "y ~ x + abs(x) + (1|school) + (1|school:room)", 150, profile = TRUE),
  nested_slope = case("nested", "y ~ x + abs(x) + (x|school) + (1|school:room)"),
  crossed = case("crossed", "y ~ x + item + (1|subject) + (1|item)", profile = TRUE),
  crossed_slope = case("crossed", "y ~ x + item + (x|subject) + (1|item)"),
  zero_variance = case("panel", "x ~ t + z + (1|g)", 60, profile = TRUE),
  perfect_correlation = case("panel", "y ~ x + t + z + (t|g)")
)

record <- function(case) {
  data <- read.csv(sprintf("../data/%s.csv", case$data))
  if (length(case$rows)) data <- head(data, case$rows)
  data$prior <- if (length(case$weights)) data[[case$weights]] else 1
  control <- lmerControl("bobyqa", optCtrl = list(rhoend = 1e-10))
  fit <- function(reml) suppressMessages(do.call(lmer, list(
    as.formula(case$formula), data, reml, control, weights = data$prior
  )))
  reml <- fit(TRUE)
  ml <- fit(FALSE)
  # The joint hypothesis is that all but the intercept are zero.
  slopes <- diag(length(fixef(reml)))[-1, ]
  satterthwaite <- function(fit) list(
    df = unname(coef(summary(fit))[, "df"]),
    joint = unname(unlist(contest(fit, slopes)[c("F value", "DenDF")]))
  )
  out <- list(params = unname(fixef(reml)), singular = isSingular(reml),
              REML = satterthwaite(reml), ML = satterthwaite(ml))
  if (!length(case$weights)) {  # pbkrtest takes no account of weights
    table <- coef(summary(reml, ddf = "Kenward-Roger"))
    test <- KRmodcomp(reml, slopes)$stats
    out$kenward_roger <- list(bse = unname(table[, "Std. Error"]), df = unname(table[, "df"]),
                              joint = c(test$Fstat, test$ddf))
  }
  if (case$profile) {
    limits <- suppressMessages(suppressWarnings(confint(ml, "theta_", oldNames = FALSE)))
    out$profile <- setNames(lapply(seq_len(nrow(limits)), function(i) unname(limits[i, ])),
                            rownames(limits))
  }
  c(Filter(length, case[c("data", "formula", "rows", "weights")]), out)
}

versions <- sapply(c("lme4", "lmerTest", "pbkrtest"), function(p) format(packageVersion(p)))
jsonlite::write_json(list(versions = as.list(versions), cases = lapply(cases, record)),
                     "small_sample.json", auto_unbox = TRUE, digits = 9)
