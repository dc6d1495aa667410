"""The default method, ``method="auto"``. docs/method.md explains it. Start at method.py."""
