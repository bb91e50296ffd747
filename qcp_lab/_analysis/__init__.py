"""From photon records to a comparison with the prediction. Nothing here imports a driver."""
