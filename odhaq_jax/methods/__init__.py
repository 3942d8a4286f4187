"""The ways to price an option, each as stages of the engine. `routes` says which stages serve which option."""
