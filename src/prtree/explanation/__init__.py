"""What a model's arrays say about its predictions: Shapley values, slopes and the cost of gaps."""
