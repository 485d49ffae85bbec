# Writes selection.json. Run it in this folder: Rscript selection.R
set.seed(3)
n <- 400
rows <- data.frame(
  age = sample(c("young", "middle", "old"), n, TRUE, c(0.25, 0.5, 0.25)),
  zone = sample(c("A", "B", "C", "D"), n, TRUE, c(0.4, 0.2, 0.2, 0.2)),
  fuel = sample(c("diesel", "petrol"), n, TRUE, c(0.6, 0.4)),
  colour = sample(c("black", "red", "white"), n, TRUE),
  year = sample(2021:2023, n, TRUE),
  km = round(runif(n, 5, 30), 1),
  manual = round(runif(n, 0.7, 1.4), 2),
  exposure = round(runif(n, 1, 9), 2),
  count = sample(1:6, n, TRUE)
)
risk <- with(rows, exp(
  0.4 * (age == "young") + 0.2 * (zone == "B") + 0.1 * (fuel == "diesel") + 0.015 * km +
    0.3 * (age == "old" & fuel == "petrol")
))
rows$claims <- rpois(n, 0.5 * risk * rows$exposure)
rows$size <- round(rgamma(n, 3 * rows$count, 3 * rows$count / (100 * risk)), 2)
rows$amount <- round(rgamma(n, 2 * rows$claims, 2 / 100), 2)
rows$lapses <- rbinom(n, rows$count, risk / (1 + risk))

control <- glm.control(epsilon = 1e-14, maxit = 200)
right <- "~ age + zone + fuel + km + age:fuel"
fitted_by <- function(left, family, weights = NULL, offset = "") {
  function(terms = right) {
    do.call(glm, list(as.formula(paste(left, terms, offset)), family, rows, weights, control = control))
  }
}
fits <- list(
  poisson = fitted_by("claims", poisson(), offset = "+ offset(log(exposure))"),
  poisson_prior = fitted_by("claims", poisson(), offset = "+ offset(log(exposure * manual))"),
  quasi_poisson = fitted_by("claims", quasipoisson(), offset = "+ offset(log(exposure))"),
  gamma = fitted_by("size", Gamma("log"), rows$count),
  gamma_prior = fitted_by("size", Gamma("log"), rows$count, "+ offset(log(manual))"),
  gamma_inverse = fitted_by("size", Gamma("inverse")),
  inverse_gaussian = fitted_by("size", inverse.gaussian("log"), rows$count),
  normal = fitted_by("size", gaussian(), rows$count),
  tweedie = fitted_by("amount / exposure", statmod::tweedie(1.5, 0), rows$exposure),
  binomial = fitted_by("lapses / count", binomial(), rows$count),
  binomial_prior = fitted_by("lapses / count", binomial(), rows$count, "+ offset(log(manual))")
)

compared <- function(smaller, larger) {
  chi2 <- anova(smaller, larger, test = "Chisq")
  f <- suppressWarnings(anova(smaller, larger, test = "F"))
  list(df = chi2$Df[2], chi2_p = chi2$`Pr(>Chi)`[2], f = f$F[2], f_p = f$`Pr(>F)`[2])
}

case <- function(fit) {
  full <- fit()
  by_deviance <- suppressWarnings(drop1(full, test = "F"))
  dropped <- lapply(rownames(by_deviance)[-1], function(term) {
    smaller <- fit(paste(right, "-", term))
    c(
      list(term = term, deviance = deviance(smaller), aic = AIC(smaller), bic = BIC(smaller)),
      compared(smaller, full),
      list(drop1_f = by_deviance[term, "F value"], drop1_p = by_deviance[term, "Pr(>F)"])
    )
  })
  by_year <- fit("~ zone + age + km + factor(year) + zone:factor(year)")
  within_year <- fit("~ age + km + factor(year) / zone")
  list(
    deviance = deviance(full), aic = AIC(full), bic = BIC(full), dropped = dropped,
    residuals = lapply(c(deviance = "deviance", pearson = "pearson"), function(type) list(
      raw = unname(head(residuals(full, type), 20)),
      standardised = unname(head(rstandard(full, type = type), 20))
    )),
    consistency = c(
      compared(fit("~ zone + age + km + factor(year)"), by_year),
      list(coefficients = unname(tail(coef(summary(within_year)), 9)[, 1:2]))
    )
  )
}

scope <- ~ age + zone + fuel + colour + km + age:fuel + zone:colour
stepped <- function(name, start, direction, k) {
  found <- step(fits[[name]](start), list(upper = scope), direction = direction, k = k, trace = 0)
  list(
    case = name, direction = direction, criterion = if (k == 2) "aic" else "bic",
    steps = I(as.character(found$anova$Step[-1])), values = I(found$anova$AIC)
  )
}
widest <- paste(deparse(scope), collapse = "")
steps <- list(
  stepped("poisson", "~ colour", "both", 2), stepped("poisson", "~ colour", "both", log(n)),
  stepped("poisson", "~ colour", "forward", 2), stepped("poisson", widest, "backward", 2),
  stepped("normal", "~ colour", "both", 2), stepped("normal", widest, "backward", log(n)),
  stepped("binomial", "~ colour", "both", 2), stepped("binomial", "~ colour", "forward", log(n))
)

jsonlite::write_json(
  list(rows = as.list(rows), cases = lapply(fits, case), steps = steps),
  "selection.json", digits = 12, auto_unbox = TRUE, na = "null"
)
