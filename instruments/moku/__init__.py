"""The Moku:Lab driver, on the vendor's SDK."""
