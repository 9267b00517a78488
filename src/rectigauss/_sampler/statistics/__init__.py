"""The statistics: what is estimated from the draws. base.py says what each must supply."""
