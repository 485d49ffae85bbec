# Writes bayes.json. Run it in this folder: Rscript bayes.R
suppressPackageStartupMessages(library(actuar))
set.seed(1)

groups <- 4
periods <- 6
n <- groups * periods

case <- function(likelihood, draws, ...) {
  x <- matrix(draws, groups, periods)
  fit <- cm("bayes", x, likelihood = likelihood, ...)
  list(
    likelihood = likelihood, parameters = list(...), observations = x,
    collective = fit$means[[1]], between = fit$unbiased[1], within = fit$unbiased[2],
    z = fit$cred, estimate = predict(fit)
  )
}

cases <- list(
  case("poisson", rpois(n, 1:groups), shape = 3, rate = 2),
  case("exponential", round(rexp(n, 0.01), 2), shape = 4, scale = 0.004),
  case("gamma", round(rgamma(n, 2.5, 0.1), 2), shape = 5, rate = 30, shape.lik = 2.5),
  case("normal", round(rnorm(n, -1:2, 3), 2), mean = -1, sd = 2, sd.lik = 3),
  case("bernoulli", rbinom(n, 1, 0.4), shape1 = 2, shape2 = 5),
  case("binomial", rbinom(n, 7, 0.4), shape1 = 2, shape2 = 5, size = 7),
  case("geometric", rgeom(n, 0.3), shape1 = 4, shape2 = 6),
  case("negative binomial", rnbinom(n, 2.5, 0.4), shape1 = 4, shape2 = 6, size = 2.5)
)
writeLines(jsonlite::toJSON(cases, digits = NA, auto_unbox = TRUE, pretty = TRUE), "bayes.json")
