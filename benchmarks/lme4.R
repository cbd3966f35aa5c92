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
status <- if (file.exists("/proc/self/status")) readLines("/proc/self/status") else "VmHWM: NaN"
cat(min(times), as.numeric(strsplit(grep("VmHWM", status, value = TRUE), "\\s+")[[1]][2]) / 2^20)
