"""The paper's figures and tables, and the benchmarks. They use the library as a user does."""
