# Writes curved.csv and smooth.json. Run it in this folder: Rscript smooth.R
library(mgcv)
set.seed(1)
n <- 900
d <- data.frame(
  age = sample(18:80, n, TRUE), x = round(runif(n), 4), z = round(rnorm(n), 3),
  u = sample(1:12, n, TRUE), v = sample(1:10, n, TRUE), a = sample(c("A", "B", "C"), n, TRUE),
  zone = sample(setdiff(1:25, 13), n, TRUE), g = sample(1:30, n, TRUE),
  e = round(runif(n, 0.5, 2), 2), w = sample(1:3, n, TRUE), trials = sample(1:6, n, TRUE)
)
eta <- with(d, 0.8 * exp(-(age - 18) / 12) + 0.4 * sin(5 * x) * (1 + (a == "B")) + 0.3 * sin(u / 3) * cos(v / 3) +
  0.3 * (a == "C") + 0.25 * sin((zone - 1) %% 5) + 0.1 * ((zone - 1) %/% 5) + rnorm(30, 0, 0.2)[g] + 0.2 * z * x)
d$count <- rpois(n, d$e * exp(eta))
d$spread <- rnbinom(n, mu = d$e * exp(eta), size = 3)
d$wins <- rbinom(n, d$trials, plogis(2 * eta - 1))
d$amount <- round(rgamma(n, 4, 4 / exp(eta)), 4)
d$loss <- round(rTweedie(exp(eta), 1.5, 1.2), 4)
d$level <- round(rnorm(n, eta, 0.5 * exp(0.5 * sin(4 * d$x)) / sqrt(d$w)), 4)
write.csv(d, "curved.csv", row.names = FALSE, quote = FALSE)

d$a <- factor(d$a)
d$g <- factor(d$g)
d$zone <- factor(d$zone, levels = 1:25)
# The zones are a square of five by five, in which the middle one has no rows.
place <- cbind((0:24) %% 5, (0:24) %/% 5)
nb <- setNames(lapply(1:25, function(i) which(colSums(abs(t(place) - place[i, ])) == 1)), 1:25)
new <- d[1:8, ]
new$zone[1] <- "13"

calls <- alist(
  poisson = gam(count ~ a + s(age, bs = "cr") + s(x, bs = "cr") + offset(log(e)), poisson, d, method = "REML"),
  poisson_ml = gam(count ~ a + s(age, bs = "cr") + s(x, bs = "cr") + offset(log(e)), poisson, d, method = "ML"),
  held = gam(count ~ s(age, bs = "cr", k = 6, sp = 30) + te(u, v, sp = c(2, 7)) + offset(log(e)), poisson, d),
  straight = gam(count ~ s(z, bs = "cr") + s(x, bs = "cr") + offset(log(e)), poisson, d, method = "REML"),
  by_factor = gam(count ~ a + s(x, bs = "cr", by = a) + offset(log(e)), poisson, d, method = "REML"),
  by_number = gam(count ~ s(age, bs = "cr") + s(x, bs = "cr", by = z) + offset(log(e)), poisson, d, method = "REML"),
  surface = gam(count ~ te(u, v) + te(age, x, k = c(4, 6)) + offset(log(e)), poisson, d, method = "REML"),
  surface_by = gam(count ~ a + te(age, x, k = 4, by = a) + offset(log(e)), poisson, d, method = "REML"),
  map = gam(count ~ a + s(zone, bs = "mrf", xt = list(nb = nb)) + s(x, bs = "cr") + offset(log(e)), poisson, d,
    method = "REML", drop.unused.levels = FALSE),
  random = gam(count ~ a + s(x, bs = "cr") + s(g, bs = "re") + offset(log(e)), poisson, d, method = "REML"),
  binomial = gam(cbind(wins, trials - wins) ~ a + s(age, bs = "cr") + s(x, bs = "cr"), binomial, d, method = "REML"),
  normal = gam(level ~ a + s(age, bs = "cr") + s(x, bs = "cr"), gaussian, d, weights = w, method = "REML"),
  normal_ml = gam(level ~ a + s(age, bs = "cr") + s(x, bs = "cr"), gaussian, d, weights = w, method = "ML"),
  gamma = gam(amount ~ a + s(age, bs = "cr") + s(x, bs = "cr"), Gamma("log"), d, method = "REML"),
  gamma_inverse = gam(amount ~ a + s(age, bs = "cr") + s(x, bs = "cr"), Gamma("inverse"), d, method = "REML"),
  inverse_gaussian = gam(amount ~ a + s(age, bs = "cr") + s(x, bs = "cr"), inverse.gaussian("log"), d, method = "REML"),
  negative_binomial = gam(spread ~ a + s(age, bs = "cr") + s(x, bs = "cr") + offset(log(e)), mgcv::nb(), d,
    method = "REML"),
  tweedie = gam(loss ~ a + s(age, bs = "cr") + s(x, bs = "cr"), tw(), d, method = "REML"),
  double = gam(list(level ~ a + s(age, bs = "cr") + s(x, bs = "cr"), ~ s(x, bs = "cr")), gaulss(b = 0), d,
    method = "REML")
)

describe <- function(call) {
  call$control <- quote(gam.control(epsilon = 1e-11, newton = list(conv.tol = 1e-9)))
  fit <- eval(call)
  predicted <- predict(fit, new, se.fit = TRUE)
  list(
    call = paste(deparse(call), collapse = ""),
    edf = I(sapply(fit$smooth, function(s) sum(fit$edf[s$first.para:s$last.para]))),
    test_df = I(unname(summary(fit)$s.table[, 2])),
    statistic = I(unname(summary(fit)$chi.sq)),
    strengths = I(unname(fit$sp)),
    intercept = unname(coef(fit)[1]),
    scale = if (is.null(fit$reml.scale)) fit$sig2 else fit$reml.scale,
    reported_scale = fit$sig2,
    link = as.matrix(predicted$fit)[, 1],
    stderr = as.matrix(predicted$se.fit)[, 1]
  )
}
jsonlite::write_json(lapply(calls, describe), "smooth.json", digits = 10, auto_unbox = TRUE, pretty = TRUE)
