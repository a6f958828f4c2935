"""From fits to prices: rating plans, risk premium, demand and optimisation."""
