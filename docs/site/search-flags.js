// To the search, a leading minus means "without this word", so a flag such as --timeout would find nothing.
{
  const QUERY = 2;
  const post = Worker.prototype.postMessage;
  Worker.prototype.postMessage = function (message) {
    post.call(this, message.type === QUERY ? { ...message, data: message.data.replaceAll("--", "") } : message);
  };
}
