"""Stan programs of the kinds in the User's Guide's chapter on time series, and the paper's."""

LINE = """
data { int N; vector[N] x; vector[N] y; }
parameters { real a; real b; }
model { a ~ std_normal(); b ~ std_normal(); y ~ normal(a + b * x, 1); }
generated quantities {
  vector[N] log_lik;
  array[N] real y_rep = normal_rng(a + b * x, 1);
  for (t in 1:N) log_lik[t] = normal_lpdf(y[t] | a + b * x[t], 1);
}
"""

BARE_AR1 = """
data { int<lower=2> T; vector[T] y; }  // a comment; with { marks
parameters { real phi; }
model {
  phi ~ std_normal();
  y[2:T] ~ normal(phi * y[1:(T - 1)], 1);
}
"""

AR1 = (
    BARE_AR1
    + """
generated quantities {
  vector[T - 1] log_lik;
  vector[T] y_rep;
  vector[3] ahead;
  for (t in 2:T) {
    log_lik[t - 1] = normal_lpdf(y[t] | phi * y[t - 1], 1);
    y_rep[t] = normal_rng(phi * y[t - 1], 1);
  }
  for (h in 1:3) ahead[h] = normal_rng(phi * (h == 1 ? y[T] : ahead[h - 1]), 1);
}
"""
)

# The errors before the first row are zero.
ARMA = """
data { int<lower=1> T; array[T] real y; }
parameters { real<lower=-1, upper=1> phi; real<lower=-1, upper=1> theta; }
model {
  vector[T] err;
  err[1] = y[1];
  for (t in 2:T) err[t] = y[t] - phi * y[t - 1] - theta * err[t - 1];
  target += normal_lpdf(err | 0, 1);
}
"""

GARCH = """
data { int<lower=0> T; array[T] real r; real<lower=0> sigma1; }
parameters { real<lower=0, upper=1> alpha1; real<lower=0, upper=(1 - alpha1)> beta1; }
transformed parameters {
  array[T] real<lower=0> sigma;
  sigma[1] = sigma1;
  for (t in 2:T) sigma[t] = sqrt(0.5 + alpha1 * square(r[t - 1]) + beta1 * square(sigma[t - 1]));
}
model { r ~ normal(0, sigma); }
generated quantities {
  vector[T] log_lik;
  array[T] real r_rep = normal_rng(0, sigma);
  for (t in 1:T) log_lik[t] = normal_lpdf(r[t] | 0, sigma[t]);
}
"""

# The rate changes at a row that is uniform on 1 to LAST, and so perhaps after the data.
CHANGE_POINT = """
data { int<lower=1> T; array[T] int<lower=0> D; int LAST; }
parameters { real<lower=0> early; real<lower=0> late; }
model {
  vector[T + 1] before = rep_vector(0, T + 1);
  vector[T + 1] after = rep_vector(0, T + 1);
  vector[LAST] lp;
  for (t in 1:T) {
    before[t + 1] = before[t] + poisson_lpmf(D[t] | early);
    after[t + 1] = after[t] + poisson_lpmf(D[t] | late);
  }
  for (s in 1:LAST) lp[s] = before[min(s, T + 1)] + after[T + 1] - after[min(s, T + 1)];
  early ~ gamma(9, 3);
  late ~ gamma(4, 4);
  target += log_sum_exp(lp) - log(LAST);
}
"""

LAKE_HURON = """
data { int N; int K; vector[N] y; }
parameters { real level; vector[K] ar; real<lower=0> sigma; }
transformed parameters {
  vector[N] mu = rep_vector(level, N);
  for (t in 2:N) for (k in 1:min(K, t - 1)) mu[t] += ar[k] * (y[t - k] - level);
}
model {
  level ~ student_t(3, 579, 10);
  ar ~ normal(0, 0.5);
  sigma ~ student_t(3, 0, 10);
  y ~ normal(mu, sigma);
}
generated quantities {
  vector[N] log_lik;
  for (t in 1:N) log_lik[t] = normal_lpdf(y[t] | mu[t], sigma);
}
"""
