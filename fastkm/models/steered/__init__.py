"""Steered and coupled chains: the models, their fits and their sampling.

A steered chain picks each transition by comparing a normal *draw* with the thresholds of its state.
The calendar, a covariate and the chain's *memories* add a *shift* to the draw. A state's *level* is
the first principal component of its values, and a memory is an exponential moving average of the
level. The *gust* memory averages the size of recent draws, and scales the next one. A transition's
*score* is the mean draw that selects it. In coupled chains, each *follower* is shifted by one
*driver* instead of by the calendar. A *track* is any one of these chains.
"""
