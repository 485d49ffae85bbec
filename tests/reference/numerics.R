# Writes numerics.json: numeric terms far from 0, as they are. Run it in this folder: Rscript numerics.R
library(statmod)
set.seed(11)

n <- 120
rows <- data.frame(
  a = sample(c("a1", "a2", "a3"), n, TRUE), year = sample(2015:2024, n, TRUE),
  month = sample(12, n, TRUE), day = sample(28, n, TRUE), z = round(rnorm(n, 1000), 2),
  weight = sample(5:20, n, TRUE)
)
truth <- with(rows, exp((year - 2020) * c(a1 = -0.05, a2 = 0, a3 = 0.04)[a] + 0.1 * (z - 1000)))
rows$count <- rbinom(n, rows$weight, 0.3 * truth)
rows$size <- round(rgamma(n, 20, 20 / (50 * truth * rows$weight)))
times <- with(rows, list(
  year = year, yyyymm = 100 * year + month, yyyymmdd = 1e4 * year + 100 * month + day,
  seconds = ((year - 1970) * 365 + 30 * month + day) * 86400
))
designs <- c(
  slopes = "a * t", square = "a * t + t2", cube = "a + t + t2 + t3", product = "a + t * z",
  squares = "a * (t + t2)"
)

family_of <- function(name, link) {
  if (name == "tweedie") return(tweedie(1.5, c(log = 0, identity = 1, inverse = -1)[[link]]))
  maker <- list(
    poisson = quasipoisson, gamma = Gamma, normal = gaussian, inverse_gaussian = inverse.gaussian,
    binomial = binomial
  )
  maker[[name]](make.link(link))
}

case <- function(name, link, design, time) {
  counted <- name %in% c("poisson", "binomial", "tweedie")
  data <- transform(rows, t = as.numeric(times[[time]]), y = (if (counted) count else size) / weight)
  data <- transform(data, t2 = t^2, t3 = t^3)
  formula <- as.formula(paste("y ~", designs[[design]]))
  run <- function(start) glm(formula, family_of(name, link), data, weights = weight, start = start)
  fit <- run(c(make.link(link)$linkfun(mean(data$y)), rep(0, ncol(model.matrix(formula, data)) - 1)))
  # glm stops on the deviance, which settles long before the coefficients do.
  for (again in 1:20) fit <- run(coef(fit))
  found <- summary(fit, dispersion = if (name == "poisson") 1)
  standardised <- residuals(fit, "pearson") / sqrt(found$dispersion * (1 - hatvalues(fit)))
  dropped <- drop1(fit)[-1, ]
  list(
    family = name, link = link, design = design, time = time, names = rownames(coef(found)),
    coefficient = unname(coef(found)[, 1]), std_error = unname(coef(found)[, 2]),
    rates = unname(fitted(fit))[1:5], residuals = unname(standardised)[1:5],
    dropped = as.list(setNames(dropped$Deviance, rownames(dropped)))
  )
}

cases <- list()
for (name in c("poisson", "gamma", "tweedie", "normal", "inverse_gaussian", "binomial")) {
  for (link in c("log", "identity", "inverse", if (name == "binomial") "logit")) {
    # The designs and the times go round at different speeds, so that nearly all pairs of them meet.
    turn <- length(cases)
    cases[[turn + 1]] <- case(name, link, names(designs)[turn %% 5 + 1], names(times)[turn %% 4 + 1])
  }
}
jsonlite::write_json(
  list(rows = c(as.list(rows), times[-1]), cases = cases), "numerics.json",
  digits = I(11), auto_unbox = TRUE
)
