"""Stock SVGPs on selected features, for any likelihood and any number of latent functions."""
