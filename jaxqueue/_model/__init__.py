"""What a queue is: service laws, joining functions, prices and costs."""
