"""What a clustering is: the features that mark each cluster, and its consensus classes."""
