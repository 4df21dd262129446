"""What boosting and bagging share: settings, preparing the rows, scores, time and threads."""
