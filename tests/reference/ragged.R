# Writes ragged.json: actuar's fits of ragged portfolios. Run it in this folder: Rscript ragged.R
suppressPackageStartupMessages(library(actuar))
periods <- 5

# One row per lowest node. A third of the periods are missing; row 2 has one, and row 3 none.
portfolio <- function(keys, deviations) {
  n <- nrow(keys)
  means <- 10
  for (depth in seq_along(keys)) {
    node <- as.integer(interaction(keys[1:depth], drop = TRUE))
    means <- means + rnorm(max(node), 0, deviations[depth])[node]
  }
  weights <- matrix(ceiling(rlnorm(n * periods, 2)), n)
  weights[runif(n * periods) < 1 / 3] <- NA
  weights[2, ] <- c(7, rep(NA, periods - 1))
  weights[3, ] <- NA
  ratios <- round(means + matrix(rnorm(n * periods), n) * 4 / sqrt(weights), 3)
  list(keys = keys, ratios = ratios, weights = weights)
}

fitted <- function(data, method) {
  frame <- data.frame(data$keys, x = data$ratios, w = data$weights)
  terms <- Reduce(function(a, b) paste(a, b, sep = ":"), names(data$keys), accumulate = TRUE)
  formula <- reformulate(terms)
  fit <- eval(bquote(cm(
    .(formula), frame, ratios = x.1:x.5, weights = w.1:w.5,
    method = .(method), tol = 1e-14, maxit = 1e5
  )))
  estimates <- predict(fit)
  list(
    collective = fit$means[[1]],
    variances = unname(if (method == "iterative") fit$iterative else fit$unbiased),
    z = unname(if (is.list(fit$cred)) fit$cred else list(fit$cred)),
    estimates = unname(if (is.list(estimates)) estimates else list(estimates))
  )
}

case <- function(seed, keys, deviations) {
  set.seed(seed)
  data <- portfolio(keys, deviations)
  methods <- c("Ohlsson", "Buhlmann-Gisler", "iterative")
  c(data, list(fits = sapply(methods, fitted, data = data, simplify = FALSE)))
}

groups <- function(n) data.frame(group = seq_len(n))

# The second sector has one unit, and several units have one group.
sizes <- c(4, 1, 3, 5, 2, 3, 1, 4, 6, 2, 3, 1, 4)
sectors <- rep(1:5, c(3, 1, 4, 2, 3))
nested <- data.frame(
  sector = rep(sectors, sizes), unit = rep(seq_along(sizes), sizes), group = seq_len(sum(sizes))
)

cases <- list(
  few_groups = case(1, groups(6), 2),
  many_groups = case(2, groups(30), 1),
  negative_between = case(7, groups(8), 0),
  three_levels = case(1, nested, c(3, 2, 1.5)),
  three_faint_levels = case(5, nested, c(1.5, 1, 0.8)),
  flat_middle_level = case(3, nested, c(3, 0, 1.5))
)
json <- jsonlite::toJSON(cases, digits = I(15), auto_unbox = TRUE, dataframe = "columns", na = "null")
writeLines(json, "ragged.json")
