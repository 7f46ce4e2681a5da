"""Measures a run: its flows, trees and expectations. It also manages the output directory."""
