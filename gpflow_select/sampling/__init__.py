"""
Posterior draws as functions, which can be called anywhere. `parameters/` draws the parameters.

With v the whitened functions of a selection, w a draw of their weights, g a draw from the prior and
u the values of the inducing variables for g, Matheron's rule gives the posterior draw

    f(x) = mean(x) + v(x)ᵀw + [g(x) - v(x)ᵀu].

The bracket is the leftover, whose covariance is K - Q.
"""
