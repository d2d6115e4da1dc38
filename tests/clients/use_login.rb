# Logs in through Dalli as USER with PASSWORD, and prints `passed` or `refused`.
# Arguments: HOST PORT USER PASSWORD [AUTHORITY]; with an authority, it uses TLS.

require 'dalli'
require 'openssl'

Dalli.logger.level = Logger::FATAL
host, port, user, password, authority = ARGV
options = { username: user, password: password, socket_timeout: 60 }
if authority
  options[:ssl_context] = OpenSSL::SSL::SSLContext.new.tap do |context|
    context.ca_file = authority
    context.verify_mode = OpenSSL::SSL::VERIFY_PEER
  end
end

client = Dalli::Client.new("#{host}:#{port}", options)
begin
  client.set('greeting', 'hello')
  puts client.get('greeting') == 'hello' ? 'passed' : 'wrong value'
rescue Dalli::DalliError
  puts 'refused'
end
