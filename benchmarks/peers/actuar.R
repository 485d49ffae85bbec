# Prints the seconds that actuar takes to fit and predict. Reading the file is not counted.
suppressMessages(library(actuar))
arguments <- commandArgs(trailingOnly = TRUE)
wide <- as.data.frame(data.table::fread(arguments[2]))
started <- Sys.time()
rates <- switch(
  arguments[1],
  buhlmann_straub = predict(cm(~fleet, wide, ratios = x0:x9, weights = w0:w9)),
  hierarchical = predict(
    cm(~make + make:fleet, wide, ratios = x0:x9, weights = w0:w9, method = "Ohlsson")
  ),
  regression = predict(
    cm(~fleet, wide, ratios = x0:x9, weights = w0:w9, regformula = ~year,
       regdata = data.frame(year = 0:9), adj.intercept = TRUE),
    newdata = data.frame(year = 10)
  )
)
cat(as.numeric(Sys.time() - started, units = "secs"))
