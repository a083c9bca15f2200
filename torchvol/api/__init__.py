"""What a user holds: models, results, and the calls that join them to the layers below."""
