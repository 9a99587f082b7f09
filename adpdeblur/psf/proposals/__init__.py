"""The methods that propose a blur, one to a file or package. The judge chooses among what they propose."""
