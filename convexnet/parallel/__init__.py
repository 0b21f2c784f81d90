"""Work on several cores, by forks or new interpreters. `Workers` is the one interface."""
