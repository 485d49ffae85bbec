# Writes regression.json. Run it in this folder: Rscript regression.R
suppressPackageStartupMessages(library(actuar))
set.seed(1)

case <- function(name, ratios, weights, regressors, future) {
  periods <- ncol(ratios)
  wide <- data.frame(group = seq_len(nrow(ratios)), ratios, weights)
  line <- function(...) {
    fit <- do.call(cm, list(
      ~group, wide, ratios = 1 + 1:periods, weights = 1 + periods + 1:periods,
      regformula = reformulate(names(regressors)), regdata = regressors, ...
    ))
    variances <- if (is.null(fit$unbiased)) fit$iterative else fit$unbiased
    list(
      within = variances[[2]], between = unname(variances[[1]]),
      z = t(apply(fit$cred, 3, diag)), rates = c(predict(fit, newdata = future))
    )
  }
  list(
    name = name, ratios = ratios, weights = weights, regressors = as.list(regressors),
    future = as.list(future),
    iterative = line(maxit = 1000), buhlmann_gisler = line(adj.intercept = TRUE)
  )
}

groups <- 15
regressors <- data.frame(year = 1:10, winter = rep(0:1, 5))
weights <- round(runif(groups, 5, 60) * matrix(runif(groups * 10, 0.8, 1.2), groups))
lines <- cbind(rnorm(groups, 100, 15), rnorm(groups, 4, 2), rnorm(groups, 10, 8))
noise <- rnorm(groups * 10, 0, 30) / sqrt(weights)
ratios <- round(lines %*% t(cbind(1, regressors)) + noise, 2)

cases <- list(
  case("hachemeister", unname(hachemeister[, 2:13]), unname(hachemeister[, 14:25]),
       data.frame(quarter = 1:12), data.frame(quarter = 13)),
  case("two regressors", unname(ratios), weights, regressors, data.frame(year = 12, winter = 1))
)
jsonlite::write_json(cases, "regression.json", digits = NA, auto_unbox = TRUE)
