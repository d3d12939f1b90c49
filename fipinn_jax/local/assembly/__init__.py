"""The rows of the least-squares problem on one mesh: equations, jump terms and conditions."""
