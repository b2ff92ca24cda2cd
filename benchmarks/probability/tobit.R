# The rival in tobit.py: Rscript tobit.R FOLDER. It writes each row's log likelihood, and
# prints the seconds that ldpmvnorm and sldpmvnorm took. Sorting and factorising are not timed.
library(mvtnorm)
given <- commandArgs(TRUE)
load <- function(name) as.matrix(read.table(file.path(given[1], name)))
x <- load("x")
censored <- load("censored") > 0
cov <- load("cov")
points <- t(load("points"))
n <- ncol(x)

# One call serves all rows with the same number of censored variables, each in its own order.
value <- numeric(nrow(x))
seconds <- 0
for (k in unique(rowSums(censored))) {
  rows <- which(rowSums(censored) == k)
  orders <- lapply(rows, function(i) order(censored[i, ]))
  sorted <- mapply(function(i, o) x[i, o], rows, orders)
  roots <- sapply(orders, function(o) t(chol(cov[o, o]))[lower.tri(cov, TRUE)])
  arguments <- list(chol = ltMatrices(roots, diag = TRUE, byrow = FALSE))
  if (k < n) arguments$obs <- unname(sorted[seq_len(n - k), , drop = FALSE])
  if (k > 0) {
    arguments$upper <- unname(sorted[n - k + seq_len(k), , drop = FALSE])
    arguments$lower <- arguments$upper - Inf
  }
  if (k > 1) arguments$w <- points[seq_len(k - 1), , drop = FALSE]
  start <- Sys.time()
  value[rows] <- do.call(ldpmvnorm, c(arguments, logLik = FALSE))
  do.call(sldpmvnorm, arguments)
  seconds <- seconds + as.numeric(Sys.time() - start, units = "secs")
}
writeLines(format(value, digits = 17), file.path(given[1], "value"))
cat(seconds)
