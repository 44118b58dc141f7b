"""The set of ARX models that a log allows, with its step responses and its noise spectrum.

It may import the nominal model classes beside it in `agents.models`.
"""
