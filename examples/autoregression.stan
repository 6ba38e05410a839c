// An AR(1) process. It is fitted on the first n_train rows, and scores all of them.
data {
  int<lower=2> n_rows;
  int<lower=2, upper=n_rows> n_train;
  vector[n_rows] y;
}
parameters {
  real phi;
}
model {
  phi ~ std_normal();
  y[2:n_train] ~ normal(phi * y[1:(n_train - 1)], 1);
}
generated quantities {
  vector[n_rows] log_lik = rep_vector(0, n_rows);
  for (t in 2:n_rows) {
    log_lik[t] = normal_lpdf(y[t] | phi * y[t - 1], 1);
  }
}
