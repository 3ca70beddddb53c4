# log(X/K), with the trace itself counted.
name: kl_log
