"""scikit-learn's protocol. An estimator validates, calls and stores."""
