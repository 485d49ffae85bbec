# Writes smooths.json. Run it in this folder, with polars_cred installed: Rscript smooths.R
# mgcv is given our bases and penalties, so run it again whenever those change.
library(mgcv)
set.seed(5)

n <- 500
places <- data.frame(east = round(4 + runif(30), 3), north = round(50 + runif(30), 3))
rows <- data.frame(
  cover = sample(0:2, n, TRUE), age = sample(18:57, n, TRUE), value = sample(0:24, n, TRUE),
  place = sample(30, n, TRUE), weight = round(runif(n, 0.5, 2), 2)
)
rows <- cbind(rows, places[rows$place, ], row.names = NULL)
truth <- with(rows, exp(
  1 + 0.2 * cover + 0.4 * sin(age / 7) + 0.3 * sqrt(value / 24) + sin(4 * east) * (north - 50) / 2 +
    (cover - 1) * (age - 38) / 60
))
rows$total <- rpois(n, rows$weight * truth)

file <- tempfile()
jsonlite::write_json(as.list(rows), file, digits = NA)
command <- paste("cd ../.. && python -m tests.glm.penalised", file)
designs <- jsonlite::fromJSON(system(command, intern = TRUE))
families <- list(poisson = quasipoisson(), normal = gaussian(), tweedie = Tweedie(1.5, "log"))
scales <- c(poisson = 1, normal = -1, tweedie = 1.5)

case <- function(design, family) {
  given <- designs[[design]]
  smooth <- colSums(given$penalties) > 0
  data <- with(rows, list(y = total / weight, w = weight))
  data <- c(data, list(x = given$x[, !smooth], z = given$x[, smooth]))
  penalties <- apply(given$penalties[, smooth, drop = FALSE], 1, diag, simplify = FALSE)
  # bam, like us, takes the restricted likelihood of the working model.
  fit <- bam(
    y ~ 0 + x + z, families[[family]], data,
    weights = w, paraPen = list(z = penalties), method = "fREML", scale = scales[[family]],
    control = gam.control(epsilon = 1e-12)
  )
  terms <- given$terms[smooth]
  df <- tapply(tail(fit$edf, length(terms)), terms, sum)[unique(terms)]
  list(
    design = design, family = family, df = I(as.vector(df)),
    rates = unname(fitted(fit))[1:25]
  )
}

grid <- expand.grid(design = names(designs), family = names(families), stringsAsFactors = FALSE)
grid <- subset(grid, design != "map" | family != "normal")  # A map needs the log link.
jsonlite::write_json(
  list(rows = as.list(rows), cases = unname(Map(case, grid$design, grid$family))), "smooths.json",
  digits = I(8), auto_unbox = TRUE
)
