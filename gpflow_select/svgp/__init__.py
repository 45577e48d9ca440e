"""This package fits likelihoods that are not Gaussian, as a stock SVGP on selected features."""
