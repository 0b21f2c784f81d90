"""Families of exact forms. Each gives the pool its starts and its moves."""
