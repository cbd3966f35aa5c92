# Times lmer or mmrm from formula to fit. Arguments: the package, a CSV file and a formula.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(arguments[1], character.only = TRUE))
data <- read.csv(arguments[2])
formula <- as.formula(arguments[3])
fit <- if (arguments[1] == "mmrm") mmrm else lmer
factors <- if (arguments[1] == "mmrm") c("visit", "g") else
  unique(unlist(lapply(findbars(formula), function(bar) all.vars(bar[[3]]))))
data[factors] <- lapply(data[factors], factor)
times <- c()
while (length(times) < 3 && sum(times) < 3) {
  times <- c(times, system.time(suppressWarnings(fit(formula, data)))[["elapsed"]])
}
cat(min(times))
