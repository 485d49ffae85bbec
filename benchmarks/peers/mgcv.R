# Fits bam(discrete = TRUE) to a CSV file with the columns total and weight.
# With a column fold it prints each row's held-out rate; without, the seconds that one fit takes.
suppressMessages(library(mgcv))
arguments <- commandArgs(trailingOnly = TRUE)
rows <- read.csv(arguments[1])
for (name in strsplit(arguments[3], ",")[[1]]) rows[[name]] <- factor(rows[[name]])
power <- as.numeric(arguments[4])
fitted_to <- function(rows) {
  if (power == 1) {
    formula <- as.formula(paste("total ~ offset(log(weight)) +", arguments[2]))
    return(bam(formula, poisson(), rows, discrete = TRUE, nthreads = 2, drop.unused.levels = FALSE))
  }
  family <- if (power == 2) Gamma("log") else Tweedie(power, "log")
  rows$ratio <- rows$total / rows$weight
  formula <- as.formula(paste("ratio ~", arguments[2]))
  bam(formula, family, rows, weight, discrete = TRUE, nthreads = 2, drop.unused.levels = FALSE)
}
if (is.null(rows$fold)) {
  cat(system.time(fitted_to(rows))[["elapsed"]])
} else {
  rates <- numeric(nrow(rows))
  for (fold in unique(rows$fold)) {
    held <- rows$fold == fold
    fit <- fitted_to(rows[!held, ])
    rates[held] <- predict(fit, transform(rows[held, ], weight = 1), type = "response")
  }
  cat(format(rates, digits = 12))
}
