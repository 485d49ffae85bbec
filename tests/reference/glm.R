# Writes glm.json. Run it in this folder: Rscript glm.R
library(statmod)
set.seed(3)

n <- 160
rows <- data.frame(
  a = sample(c("a1", "a2", "a3"), n, TRUE), b = sample(c("b1", "b2"), n, TRUE),
  x = round(runif(n, -1, 1), 3), t = round(runif(n, 10, 12), 3),
  weight = round(runif(n, 0.5, 4), 3), trials = sample(5:20, n, TRUE),
  prior = round(runif(n, 0.8, 1.25), 3)
)
truth <- with(rows, c(a1 = 1, a2 = 1.3, a3 = 0.8)[a] * c(b1 = 1, b2 = 1.2)[b] * exp(0.2 * x) * prior)
rows$count <- rpois(n, 3 * rows$weight * truth)
rows$size <- round(rgamma(n, 8 * rows$weight, 8 * rows$weight / (50 * truth)), 3)
rows$cost <- round(rgamma(n, 2 * rpois(n, rows$weight * truth), 0.1), 3)
rows$events <- rbinom(n, rows$trials, 0.25 * truth)

designs <- list(
  factors = "a + b", numeric = "a + b + x + t", factor_by_factor = "a * b",
  factor_by_numeric = "a * x + b", numeric_by_numeric = "a + x * t"
)
tweedie_power <- 1.4

family_of <- function(name, link) {
  powers <- c(log = 0, identity = 1, inverse = -1)
  if (name == "tweedie") return(tweedie(tweedie_power, powers[[link]]))
  maker <- list(
    poisson = poisson, gamma = Gamma, normal = gaussian, inverse_gaussian = inverse.gaussian,
    binomial = binomial
  )
  maker[[name]](make.link(link))
}

case <- function(name, link, design, prior) {
  data <- rows
  data$w <- if (name == "binomial") rows$trials else rows$weight
  data$y <- switch(name,
    poisson = rows$count / data$w, tweedie = rows$cost / data$w, binomial = rows$events / data$w,
    rows$size
  )
  data$shift <- if (prior) log(rows$prior) else 0
  start <- make.link(link)$linkfun(weighted.mean(data$y, data$w))
  counted <- name == "poisson" && link == "log"
  if (counted) data <- transform(data, y = count, shift = shift + log(w), w = 1)
  formula <- as.formula(paste("y ~ offset(shift) +", designs[[design]]))
  control <- glm.control(1e-16, 200)
  run <- function(start) suppressWarnings(
    glm(formula, family_of(name, link), data, weights = w, start = start, control = control)
  )
  fit <- run(c(start, rep(0, ncol(model.matrix(formula, data)) - 1)))
  # glm stops on the deviance, which settles long before the coefficients do.
  for (again in 1:10) fit <- run(coef(fit))
  table <- coef(summary(fit))
  likelihood <- if (name == "tweedie") NA else suppressWarnings(logLik(fit))
  if (name == "poisson" && !counted) {
    likelihood[] <- sum(dpois(rows$count, fitted(fit) * data$w, log = TRUE))
  }
  list(
    family = name, link = link, design = design, prior = prior, names = rownames(table),
    coefficient = unname(table[, 1]), std_error = unname(table[, 2]), p_value = unname(table[, 4]),
    rates = unname(fitted(fit) / if (counted) rows$weight else 1)[1:3],
    statistics = list(
      deviance = deviance(fit), null_deviance = fit$null.deviance, df_residual = fit$df.residual,
      dispersion = sum(residuals(fit, "pearson")^2) / fit$df.residual,
      log_likelihood = c(likelihood),
      aic = if (is.na(likelihood)) NA else AIC(likelihood),
      bic = if (is.na(likelihood)) NA else BIC(likelihood)
    )
  )
}

cases <- list()
for (name in c("poisson", "gamma", "tweedie", "normal", "inverse_gaussian", "binomial")) {
  for (link in c("log", "identity", "inverse", if (name == "binomial") "logit")) {
    for (design in names(designs)) {
      for (prior in c(FALSE, if (link %in% c("log", "logit")) TRUE)) {
        cases[[length(cases) + 1]] <- case(name, link, design, prior)
      }
    }
  }
}
jsonlite::write_json(
  list(rows = as.list(rows), tweedie_power = tweedie_power, cases = cases), "glm.json",
  digits = I(11), auto_unbox = TRUE, na = "null"
)
