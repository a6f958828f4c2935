# Simulates claims.csv, and fits its amounts and counts with survival, pscl, glmmTMB, lme4 and statmod.
source("common.R")
suppressMessages({library(survival); library(pscl); library(glmmTMB); library(lme4); library(statmod)})
set.seed(3)
n <- 900
a <- sample(c("A", "B", "C"), n, TRUE)
b <- sample(c("u", "v"), n, TRUE)
g <- sample(25, n, TRUE)
x <- round(runif(n, 0, 2), 3)
e <- round(runif(n, 0.3, 2), 2)
mu <- exp(c(A = 0, B = 0.4, C = -0.3)[a] + 0.3 * x + rnorm(25, 0, 0.3)[g])
sigma <- c(u = 0.8, v = 1.1)[b]
extra <- rbinom(n, 1, c(u = 0.2, v = 0.45)[b])
claims <- data.frame(
  a, b, g, x, e, w = sample(3, n, TRUE), amount = round(1000 * mu * rlnorm(n, -sigma^2 / 2, sigma), 2),
  deductible = sample(c(0, 100, 300), n, TRUE), limit = sample(c(2000, 5000, Inf), n, TRUE),
  count = (1 - extra) * rpois(n, 1.5 * e * mu), spread = (1 - extra) * rnbinom(n, mu = 2 * e * mu, size = 2)
)
write.csv(claims[claims$amount > claims$deductible, ], "claims.csv", row.names = FALSE, quote = FALSE)
d <- read.csv("claims.csv")
d$seen <- Surv(pmin(d$amount, d$limit), d$amount < d$limit)

# `slopes` leaves out the intercept, which survreg gives for another measure than the mean.
by_survreg <- function(call) {
  fit <- run(call)
  places <- 2:4
  list(
    call = call, slopes = unname(coef(fit)[places]), stderr = unname(sqrt(diag(vcov(fit)))[places]),
    scale = I(unname(fit$scale)), loglik = fit$loglik[2], location = unname(head(predict(fit, type = "lp"), 8))
  )
}

# No package here truncates, so these maximise R's own densities and tails. Each takes a mean and a phi.
laws <- list(
  gamma = function(f, y, mu, phi, ...) get(paste0(f, "gamma"))(y, 1 / phi, 1 / (phi * mu), ...),
  inverse_gaussian = function(f, y, mu, phi, ...) get(paste0(f, "invgauss"))(y, mu, dispersion = phi, ...),
  lognormal = function(f, y, mu, phi, ...) get(paste0(f, "lnorm"))(y, log(mu) - phi / 2, sqrt(phi), ...),
  weibull = function(f, y, mu, phi, ...) get(paste0(f, "weibull"))(y, 1 / phi, mu / gamma(1 + phi), ...),
  # A Lomax amount is a multiple of an F variable.
  pareto = function(f, y, mu, phi, ...) {
    value <- get(paste0(f, "f"))(y * (1 + phi) / mu, 2, 2 + 2 / phi, ...)
    if (f == "d") value + log((1 + phi) / mu) else value
  }
)
recorded <- function(family, dispersion, first) {
  law <- laws[[family]]
  X <- model.matrix(~ a + x, d)
  Z <- model.matrix(dispersion, d)
  loglik <- function(theta) {
    mu <- exp(drop(X %*% theta[1:4]))
    phi <- exp(drop(Z %*% theta[-(1:4)]))
    above <- function(y) law("p", y, mu, phi, lower.tail = FALSE, log.p = TRUE)
    sum(ifelse(d$amount < d$limit, law("d", d$amount, mu, phi, log = TRUE), above(d$limit)) - above(d$deductible))
  }
  theta <- optim(c(7, 0, 0, 0, log(first), rep(0, ncol(Z) - 1)), loglik, control = list(fnscale = -1, maxit = 5000))$par
  # numDeriv's steps are in proportion to the point, so each derivative is taken at a point of ones.
  ones <- rep(1, length(theta))
  moved <- function(point) loglik(theta + point - 1)
  curvature <- function() numDeriv::hessian(moved, ones)
  for (step in 1:8) theta <- theta - solve(curvature(), numDeriv::grad(moved, ones))
  list(coef = theta, stderr = sqrt(diag(solve(-curvature()))), loglik = loglik(theta))
}
by_hand <- function(call) c(call = call, run(call))

exact <- zeroinfl.control(reltol = 1e-15)
by_pscl <- function(call) {
  fit <- run(call)
  list(
    call = call, coef = unname(coef(fit)), stderr = unname(sqrt(diag(vcov(fit)))), loglik = as.numeric(logLik(fit)),
    phi = if (is.null(fit$theta)) 1 else 1 / fit$theta, fitted = unname(head(fitted(fit), 8)),
    pearson = unname(head(residuals(fit, "pearson"), 8)), zero = unname(head(predict(fit, type = "zero"), 8))
  )
}
by_glm <- function(call) {
  fit <- run(call)
  list(
    call = call, coef = unname(coef(fit)), stderr = unname(sqrt(diag(vcov(fit)))), deviance = deviance(fit),
    phi = summary(fit)$dispersion
  )
}
tight_tmb <- glmmTMBControl(optimizer = optim, optArgs = list(method = "BFGS"), optCtrl = list(reltol = 1e-15, maxit = 5000))
mixed <- function(call) {
  fit <- run(call)
  is_tmb <- inherits(fit, "glmmTMB")
  list(
    call = call, coef = unname(unlist(fixef(fit)[if (is_tmb) c("cond", "zi") else TRUE])), loglik = as.numeric(logLik(fit)),
    sd = unname(attr((if (is_tmb) VarCorr(fit)$cond else VarCorr(fit))$g, "stddev"))
  )
}

store(list(
  weibull = by_survreg("survreg(Surv(amount) ~ a + x, d, dist = 'weibull')"),
  lognormal = by_survreg("survreg(Surv(amount) ~ a + x, d, dist = 'lognormal')"),
  weibull_censored = by_survreg("survreg(seen ~ a + x, d, w, dist = 'weibull')"),
  lognormal_censored = by_survreg("survreg(seen ~ a + x, d, w, dist = 'lognormal')"),
  normal_censored = by_survreg("survreg(seen ~ a + x, d, dist = 'gaussian')"),
  weibull_shapes = by_survreg("survreg(seen ~ a + x + b + strata(b), d, dist = 'weibull')"),
  gamma_recorded = by_hand("recorded('gamma', ~ 1, 1)"),
  gamma_double = by_hand("recorded('gamma', ~ b, 1)"),
  inverse_gaussian_recorded = by_hand("recorded('inverse_gaussian', ~ 1, 0.001)"),
  lognormal_double = by_hand("recorded('lognormal', ~ b, 1)"),
  weibull_recorded = by_hand("recorded('weibull', ~ 1, 1)"),
  pareto_recorded = by_hand("recorded('pareto', ~ 1, 0.2)"),
  poisson = by_pscl("zeroinfl(count ~ a + x + offset(log(e)) | b, d, control = exact)"),
  poisson_weighted = by_pscl("zeroinfl(count ~ a + x | 1, d, weights = w, control = exact)"),
  negative_binomial = by_pscl("zeroinfl(spread ~ a + x + offset(log(e)) | b + x, d, dist = 'negbin', control = exact)"),
  power_2.5 = by_glm("glm(amount ~ a + x, tweedie(2.5, 0), d, w, control = tight)"),
  power_4 = by_glm("glm(amount ~ a + x, tweedie(4, 0), d, w, start = c(7, 0, 0, 0), control = tight)"),
  power_0.5 = by_glm("glm(count ~ a + x, tweedie(0.5, 0), d, w, control = tight)"),
  poisson_random = mixed("glmmTMB(count ~ a + x + offset(log(e)) + (1 | g), d, poisson, ~ b, control = tight_tmb)"),
  lognormal_random = mixed("lmer(log(amount) ~ a + x + (1 | g), d, REML = FALSE)")
), "claims.json")
