"""Snapshots to trees and back: the wavelet bases, and sets of fields made from trees."""
