// Command tendermint puts Tendermint's own MConnection, on plain TCP, behind the line commands
// described in driver/tendermint.py.
//
// Its arguments are "listen" or the port to dial on 127.0.0.1, then the channel IDs.
package main

import (
	"bufio"
	"encoding/hex"
	"fmt"
	"log"
	"net"
	"os"
	"strconv"
	"strings"
	"time"

	tmlog "github.com/tendermint/tendermint/libs/log"
	"github.com/tendermint/tendermint/p2p/conn"
)

const maxCommand = 64 << 20

func main() {
	var channels []*conn.ChannelDescriptor
	for i, id := range os.Args[2:] {
		channels = append(channels, &conn.ChannelDescriptor{ID: channelID(id), Priority: i + 1, SendQueueCapacity: 64})
	}
	// Short enough that a test sees several pings, and sees one time out.
	config := conn.DefaultMConnConfig()
	config.PingInterval = 3 * time.Second
	config.PongTimeout = 2900 * time.Millisecond
	config.SendRate, config.RecvRate = 0, 0

	link := conn.NewMConnectionWithConfig(connect(os.Args[1]), channels,
		func(channel byte, message []byte) { fmt.Printf("message %d %x\n", channel, message) },
		func(reason interface{}) { fmt.Println("failed", reason) },
		config)
	link.SetLogger(tmlog.NewFilter(tmlog.NewTMLogger(os.Stderr), tmlog.AllowInfo()))
	check(link.Start())

	commands := bufio.NewScanner(os.Stdin)
	commands.Buffer(nil, maxCommand)
	for commands.Scan() {
		words := strings.Split(commands.Text(), " ")
		if words[0] != "send" {
			log.Fatalf("unknown command %s", words[0])
		}
		for _, word := range words[1:] {
			channel, payload, _ := strings.Cut(word, ":")
			message, err := hex.DecodeString(payload)
			check(err)
			if !link.Send(channelID(channel), message) {
				log.Fatalf("channel %s refused a message", channel)
			}
		}
		fmt.Println("done")
	}
	check(commands.Err())
}

func connect(port string) net.Conn {
	if port != "listen" {
		socket, err := net.Dial("tcp", "127.0.0.1:"+port)
		check(err)
		return socket
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	check(err)
	defer listener.Close()
	fmt.Println("listening", listener.Addr().(*net.TCPAddr).Port)
	socket, err := listener.Accept()
	check(err)
	return socket
}

func channelID(word string) byte {
	id, err := strconv.ParseUint(word, 10, 8)
	check(err)
	return byte(id)
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
