from jaxtucker.driver.status import Status as Status
