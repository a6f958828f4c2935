# Writes map.csv and map.json. Run it in this folder: Rscript map.R
library(mgcv)
set.seed(1)
# The zones are a square of 32 by 32, and about a tenth of them have no rows.
side <- 32
place <- cbind((1:side^2 - 1) %% side, (1:side^2 - 1) %/% side)
nb <- lapply(1:side^2, function(z) which(abs(place[, 1] - place[z, 1]) + abs(place[, 2] - place[z, 2]) == 1))
names(nb) <- 1:side^2
n <- 2400
d <- data.frame(zone = sample(side^2, n, TRUE), a = sample(c("A", "B", "C"), n, TRUE), age = sample(18:80, n, TRUE))
effect <- 0.5 * sin(place[, 1] / 4) * cos(place[, 2] / 6) + rnorm(side^2, 0, 0.1)
d$count <- rpois(n, with(d, exp(1 + effect[zone] + 0.3 * (a == "C") + 0.8 * exp(-(age - 18) / 12))))
write.csv(d, "map.csv", row.names = FALSE, quote = FALSE)

d$zone <- factor(d$zone, levels = 1:side^2)
fit <- gam(count ~ a + s(age, bs = "cr") + s(zone, bs = "mrf", xt = list(nb = nb)), poisson, d,
  method = "REML", drop.unused.levels = FALSE, control = gam.control(epsilon = 1e-10, newton = list(conv.tol = 1e-8))
)
predicted <- predict(fit, data.frame(zone = factor(1:side^2), a = "B", age = 40), se.fit = TRUE)
found <- list(
  edf = sapply(fit$smooth, function(s) sum(fit$edf[s$first.para:s$last.para])),
  link = unname(c(predicted$fit)),
  stderr = unname(c(predicted$se.fit))
)
jsonlite::write_json(found, "map.json", digits = 7)
