# Times lmer from formula to fit. Arguments: a CSV file and a formula.
suppressMessages(library(lme4))
arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1])
formula <- as.formula(arguments[2])
for (name in unlist(lapply(findbars(formula), function(bar) all.vars(bar[[3]])))) {
  data[[name]] <- factor(data[[name]])
}
times <- c()
while (length(times) < 5 && sum(times) < 3) {
  times <- c(times, system.time(suppressWarnings(lmer(formula, data)))[["elapsed"]])
}
cat(min(times))
