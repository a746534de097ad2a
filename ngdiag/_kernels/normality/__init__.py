"""Tests of normality at each point, their null distributions, and the kind of departure."""
